# Example Prometheus alert rules for nosd. The job is assumed to be named nosd.
groups:
  - name: nosd
    rules:
      - alert: NosdDown
        expr: up{job="nosd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the daemon does not answer. Its data plane may still forward, but cannot reroute."

      - alert: NosdAlarm
        expr: nosd_alarm{severity=~"MAJOR|CRITICAL"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.alarm }} is raised. See nosctl show alarms."

      - alert: NosdUnprotectedTraffic
        expr: nosd_reroute_unprotected_prefixes > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: {{ $value }} prefixes had no backup when {{ $labels.subject }} failed."

      - alert: NosdLongReroute
        expr: nosd_reroute_active == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: traffic still avoids {{ $labels.subject }}, on evidence from {{ $labels.source }}."

      - alert: NosdFlapping
        expr: increase(nosd_arbiter_events_total{action="REROUTE"}[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.source }} keeps rerouting. See nosctl show events."

      - alert: NosdInterfaceDown
        expr: nosd_interface_up == 0 and nosd_interface_admin_up == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.interface }} has no carrier."

      - alert: NosdBGPNeighborDown
        expr: nosd_bgp_neighbor_up == 0 and nosd_bgp_neighbor_enabled == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: the session with {{ $labels.neighbor }} is down."

      - alert: NosdBFDSessionDown
        expr: nosd_bfd_session_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: BFD with {{ $labels.remote_address }} is down."

      - alert: NosdTableFilling
        expr: nosd_table_used / nosd_table_capacity > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.table }} is {{ $value | humanizePercentage }} full."
