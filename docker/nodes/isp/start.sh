ip address replace 198.19.0.2 dev lo
exec frmd -c /etc/exacast/frmd.toml
