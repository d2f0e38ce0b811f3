# Example alert rules for Prometheus. They take the scrape job to be named exacast.
groups:
  - name: exacast
    rules:
      - alert: ExacastDown
        expr: up{job="exacast"} == 0
        for: 1m
        annotations:
          summary: "frmd on {{ $labels.instance }} does not answer"
      - alert: ExacastSessionDown
        expr: exacast_session_up == 0
        for: 5m
        annotations:
          summary: "The {{ $labels.protocol }} session with {{ $labels.peer }} is down"
      - alert: ExacastLanMissing
        expr: exacast_lans_missing > 0
        for: 5m
        annotations:
          summary: "A LAN of {{ $labels.instance }} has no interface; run exacast doctor"
      - alert: ExacastReloadFailed
        expr: exacast_last_reload_ok == 0
        annotations:
          summary: "{{ $labels.instance }} runs on an older configuration than its file"
      - alert: ExacastOnSockets
        expr: exacast_info{dataplane="socket"}
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} forwards without eBPF; run exacast doctor"
      - alert: ExacastLosingPackets
        expr: rate(exacast_drops_total{name=~"no_route|send_failed|queue_overflow|too_big_for_lan"}[5m]) > 1
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} loses packets: {{ $labels.name }}"
      - alert: ExacastFilterFull
        expr: exacast_filter_false_positives > 0.01
        for: 30m
        annotations:
          summary: "{{ $labels.instance }} draws unwanted streams; raise frm.max_group_filter"
      - alert: ExacastExabgpRestarting
        expr: increase(exacast_exabgp_restarts_total[15m]) > 2
        annotations:
          summary: "ExaBGP on {{ $labels.instance }} keeps ending; see exabgp.log in the run directory"
