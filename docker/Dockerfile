# Build it from the top of a checkout:
#
#   docker build -f docker/Dockerfile --target exacast -t exacast .
#
# BASE is any Debian 12 or later. With no network, it must have the Debian packages below already,
# and docker/wheels/ must hold the output of `pip wheel --wheel-dir docker/wheels .`.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS system
COPY docker/packages /usr/local/sbin/ensure-packages
RUN ensure-packages python3 python3-venv iproute2 libbpf1

FROM system AS build
COPY . /src
RUN python3 -m venv /opt/exacast && \
    if ls /src/docker/wheels/exacast-*.whl >/dev/null 2>&1; then \
        /opt/exacast/bin/pip install --no-cache-dir --no-index /src/docker/wheels/*.whl; \
    else \
        /opt/exacast/bin/pip install --no-cache-dir /src; \
    fi

FROM system AS exacast
COPY --from=build /opt/exacast /opt/exacast
COPY docker/healthy /usr/local/bin/exacast-healthy
ENV PATH=/opt/exacast/bin:$PATH
HEALTHCHECK --start-period=60s CMD ["exacast-healthy"]
CMD ["frmd", "-c", "/etc/exacast/frmd.toml"]

# The same with stock routers, for `exacast lab compose`.
FROM exacast AS lab
RUN ensure-packages frr bird2 && usermod -a -G frrvty,frr root
