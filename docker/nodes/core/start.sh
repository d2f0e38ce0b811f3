ip address replace 198.19.0.1 dev lo
mkdir -p /run/frr
/usr/lib/frr/zebra -u root -g root -P 0 -f /dev/null &
until [ -S /run/frr/zserv.api ]; do kill -0 $!; sleep 0.1; done
exec /usr/lib/frr/bgpd -u root -g root -P 0 -f /etc/exacast/frr.conf
