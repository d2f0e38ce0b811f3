# Made by `exacast lab compose`. Change the lab file, and make it again.
version: '2.4'
services:
  core:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: core
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/core:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_BIND_SERVICE, NET_RAW, SETGID, SYS_ADMIN]
    sysctls: {net.ipv4.ip_forward: 1, net.ipv4.conf.all.rp_filter: 2, net.ipv4.conf.lo.forwarding: 1}
    healthcheck: {test: vtysh -c 'show bgp neighbors' | grep -c 'state = Established' | grep -qx 2, interval: 5s,
      timeout: 5s, start_period: 60s}
    networks:
      link1: {ipv4_address: 198.19.128.1}
      link2: {ipv4_address: 198.19.128.9}
  isp:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: isp
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/isp:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_BIND_SERVICE, NET_RAW]
    sysctls: {net.ipv4.ip_forward: 1, net.ipv4.conf.all.rp_filter: 2, net.ipv4.conf.lo.forwarding: 1}
    healthcheck: {test: exacast-healthy, interval: 5s, timeout: 5s, start_period: 60s}
    networks:
      link1: {ipv4_address: 198.19.128.2}
      link3: {ipv4_address: 198.19.128.17}
  west:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: west
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/west:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_BIND_SERVICE, NET_RAW]
    sysctls: {net.ipv4.ip_forward: 1, net.ipv4.conf.all.rp_filter: 2, net.ipv4.conf.lo.forwarding: 1}
    healthcheck: {test: exacast-healthy, interval: 5s, timeout: 5s, start_period: 60s}
    networks:
      link4: {ipv4_address: 198.19.128.26}
      lan1: {ipv4_address: 198.18.1.1}
  east:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: east
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/east:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_BIND_SERVICE, NET_RAW]
    sysctls: {net.ipv4.ip_forward: 1, net.ipv4.conf.all.rp_filter: 2, net.ipv4.conf.lo.forwarding: 1}
    healthcheck: {test: exacast-healthy, interval: 5s, timeout: 5s, start_period: 60s}
    networks:
      link3: {ipv4_address: 198.19.128.18}
      lan2: {ipv4_address: 198.18.2.1}
  west-router:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: west-router
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/west-router:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_BIND_SERVICE, NET_RAW]
    sysctls: {net.ipv4.ip_forward: 1, net.ipv4.conf.all.rp_filter: 2, net.ipv4.conf.lo.forwarding: 1}
    healthcheck: {test: birdc show protocols | grep -c Established | grep -qx 2, interval: 5s, timeout: 5s,
      start_period: 60s}
    networks:
      link2: {ipv4_address: 198.19.128.10}
      link4: {ipv4_address: 198.19.128.25}
  west-h1:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: west-h1
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/west-h1:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN]
    healthcheck: {test: ip route get 239.1.1.1, interval: 5s, timeout: 5s, start_period: 60s}
    networks:
      lan1: {ipv4_address: 198.18.1.11}
  east-h1:
    image: exacast-lab
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    hostname: east-h1
    init: true
    command: [sh, -e, /etc/exacast/start.sh]
    volumes: ['./nodes/east-h1:/etc/exacast:ro']
    read_only: true
    tmpfs: [/run, /var/tmp]
    security_opt: [no-new-privileges]
    cap_drop: [ALL]
    cap_add: [NET_ADMIN]
    healthcheck: {test: ip route get 239.1.1.1, interval: 5s, timeout: 5s, start_period: 60s}
    networks:
      lan2: {ipv4_address: 198.18.2.11}
networks:
  link1:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: 198.19.128.0/29, gateway: 198.19.128.6}
  link2:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: 198.19.128.8/29, gateway: 198.19.128.14}
  link3:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: 198.19.128.16/29, gateway: 198.19.128.22}
  link4:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: 198.19.128.24/29, gateway: 198.19.128.30}
  lan1:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: 198.18.1.0/24, gateway: 198.18.1.254}
  lan2:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: 198.18.2.0/24, gateway: 198.18.2.254}
