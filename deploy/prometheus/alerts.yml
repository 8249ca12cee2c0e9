# The thresholds are starting points. Alerts on a ratio stay quiet under light traffic, where it is noise.
groups:
  - name: pcache-alerts
    rules:
      - alert: PCacheNodeDown
        expr: up{job=~"pcache.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer scrapes."}
      - alert: PCacheNodeNotJoined
        expr: pcache_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has not joined. Run pcached doctor there."}
      - alert: PCacheClusterSplit
        expr: min by (job) (pcache_cluster_size and pcache_ready == 1) < 0.8 * sum by (job) (pcache_ready)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Some nodes count only {{ $value }} members. Check the peer port and the secret."}

      - alert: PCacheHitRateLow
        expr: job:pcache_hit_rate:ratio1m < 0.1 and job:pcache_requests:rate1m > 1
        for: 30m
        labels: {severity: info}
        annotations: {summary: "{{ $value | humanizePercentage }} of requests hit. A node's dashboard says why the rest did not."}
      - alert: PCacheByteHitRateLow
        expr: job:pcache_byte_hit_rate:ratio1m < 0.1 and job:pcache_external_bytes:rate1m > 1e6
        for: 30m
        labels: {severity: info}
        annotations: {summary: "{{ $value | humanizePercentage }} of bytes hit. The stores may be too small."}
      - alert: PCacheExternalBandwidthHigh
        # 80% of 100 Mbit/s. Set it from your uplink.
        expr: job:pcache_external_bytes:rate1m > 1e7
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Origins send {{ $value | humanize }}B/s."}
      - alert: PCachePeerBandwidthHigh
        expr: |
          sum by (job) (job_kind:pcache_peer_bytes:rate1m{kind!="object"}) > 1e6
          > sum by (job) (job_result:pcache_response_bytes:rate1m)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Replicas and control take {{ $value | humanize }}B/s, more than clients get. Lower --replicas-per-node."}
      - alert: PCacheMeanHopsHigh
        expr: job:pcache_hops:mean1m > 3 and job:pcache_requests:rate1m > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A lookup takes {{ $value | humanize }} hops. Some nodes may be unable to reach others."}
      - alert: PCacheNodeOverloaded
        expr: job:pcache_overloading_rate:ratio1m > 10 and max by (job) (instance:pcache_answered:rate1m) > 100
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "One node answers {{ $value | humanize }} times the mean. Raise --replicas-per-node."}
      - alert: PCacheErrorsHigh
        expr: sum by (job) (job_result:pcache_requests:rate1m{result="error"}) / (sum by (job) (job_result:pcache_requests:rate1m) > 1) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $value | humanizePercentage }} of requests get an error page. Check the uplink and DNS."}
      - alert: PCacheTargetOutOfReach
        expr: avg by (job) (pcache_target_out_of_reach) > 0.5
        for: 30m
        labels: {severity: info}
        annotations: {summary: "Demand allows no more replicas. Raise --target-hops."}
