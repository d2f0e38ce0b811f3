"""What the daemon serves over HTTP, all read-only and made from the reports of `exacast show`.

settings   the [http] section
server     connections and requests
metrics    the reports for Prometheus
page       the status page; `picture` draws its tree and its address maps
markup     tags that escape what is put in them
"""
