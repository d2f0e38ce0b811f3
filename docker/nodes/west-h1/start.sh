ip route replace default via 198.18.1.1
exec sleep infinity
