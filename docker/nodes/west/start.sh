ip address replace 198.19.0.3 dev lo
ip route replace default via 198.19.128.25
exec frmd -c /etc/exacast/frmd.toml
