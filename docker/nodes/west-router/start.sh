mkdir -p /run/bird
exec bird -f -c /etc/exacast/bird.conf
