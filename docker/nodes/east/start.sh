ip address replace 198.19.0.4 dev lo
exec frmd -c /etc/exacast/frmd.toml
