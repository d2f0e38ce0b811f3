ip route replace default via 198.18.2.1
exec sleep infinity
