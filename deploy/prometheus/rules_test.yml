# promtool test rules rules_test.yml
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 30s
group_eval_order: [pcache, pcache-alerts]

tests:
  - name: a healthy cluster of two, of which one restarts
    interval: 10s
    input_series:
      - {series: 'up{job="pcache",instance="a"}', values: 1x240}
      - {series: 'pcache_ready{job="pcache",instance="a"}', values: 1x240}
      - {series: 'pcache_ready{job="pcache",instance="b"}', values: 1x240}
      - {series: 'pcache_cluster_size{job="pcache",instance="a"}', values: 2x240}
      - {series: 'pcache_target_out_of_reach{job="pcache",instance="a"}', values: 0x240}
      - {series: 'pcache_requests_total{job="pcache",instance="a",result="local_hit"}', values: 0+40x240}
      - {series: 'pcache_requests_total{job="pcache",instance="b",result="peer_hit"}', values: 0+20x100 0+20x140}
      - {series: 'pcache_requests_total{job="pcache",instance="b",result="revalidated"}', values: 0+10x240}
      - {series: 'pcache_requests_total{job="pcache",instance="b",result="miss"}', values: 0+10x240}
      - {series: 'pcache_requests_total{job="pcache",instance="b",result="tunnel"}', values: 0+500x240}
      - {series: 'pcache_requests_total{job="pcache",instance="b",result="error"}', values: 0+10x240}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="a",result="local_hit"}', values: 0+1e7x240}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="b",result="revalidated"}', values: 0+1e7x240}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="b",result="miss"}', values: 0+2e7x240}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="b",result="tunnel"}', values: 0+3e7x240}
      - {series: 'pcache_origin_bytes_total{job="pcache",instance="b"}', values: 0+5e7x240}
      - {series: 'pcache_peer_bytes_total{job="pcache",instance="a",direction="sent",kind="replica"}', values: 0+2e7x240}
      - {series: 'pcache_peer_bytes_total{job="pcache",instance="b",direction="received",kind="replica"}', values: 0+2e7x240}
      - {series: 'pcache_lookup_hops_sum{job="pcache",instance="a"}', values: 0x240}
      - {series: 'pcache_lookup_hops_count{job="pcache",instance="a"}', values: 0+60x240}
      - {series: 'pcache_lookup_hops_sum{job="pcache",instance="b"}', values: 0+40x240}
      - {series: 'pcache_lookup_hops_count{job="pcache",instance="b"}', values: 0+20x240}
      - {series: 'pcache_answered_total{job="pcache",instance="a",role="home"}', values: 0+20x240}
      - {series: 'pcache_answered_total{job="pcache",instance="a",role="replica"}', values: 0+10x240}
      - {series: 'pcache_answered_total{job="pcache",instance="b",role="home"}', values: 0+10x240}
    promql_expr_test:
      - expr: '{__name__=~"job:.*|job_kind:.*"}'
        eval_time: 35m
        exp_samples:
          - {labels: 'job:pcache_requests:rate1m{job="pcache"}', value: 8}
          - {labels: 'job:pcache_hit_rate:ratio1m{job="pcache"}', value: 0.75}
          - {labels: 'job:pcache_byte_hit_rate:ratio1m{job="pcache"}', value: 0.5}
          - {labels: 'job:pcache_external_bytes:rate1m{job="pcache"}', value: 5e6}
          - {labels: 'job_kind:pcache_peer_bytes:rate1m{job="pcache",kind="replica"}', value: 2e6}
          - {labels: 'job:pcache_hops:mean1m{job="pcache"}', value: 0.5}
          - {labels: 'job:pcache_overloading_rate:ratio1m{job="pcache"}', value: 1.5}
      - {expr: ALERTS, eval_time: 35m, exp_samples: []}

  - name: an idle cluster has no ratios
    interval: 10s
    input_series:
      - {series: 'pcache_requests_total{job="pcache",instance="a",result="local_hit"}', values: 5x30}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="a",result="local_hit"}', values: 5x30}
      - {series: 'pcache_lookup_hops_sum{job="pcache",instance="a"}', values: 5x30}
      - {series: 'pcache_lookup_hops_count{job="pcache",instance="a"}', values: 5x30}
      - {series: 'pcache_answered_total{job="pcache",instance="a",role="home"}', values: 5x30}
    promql_expr_test:
      - {expr: '{__name__=~"job:.*:(ratio|mean)1m|ALERTS"}', eval_time: 4m, exp_samples: []}

  - name: everything is wrong
    interval: 10s
    input_series:
      - {series: 'up{job="pcache",instance="down"}', values: 0x240}
      - {series: 'up{job="other",instance="down"}', values: 0x240}
      - {series: 'pcache_ready{job="pcache",instance="lonely"}', values: 0x240}
      - {series: 'pcache_ready{job="pcache",instance="a"}', values: 1x240}
      - {series: 'pcache_ready{job="pcache",instance="b"}', values: 1x240}
      - {series: 'pcache_cluster_size{job="pcache",instance="a"}', values: 1x240}
      - {series: 'pcache_target_out_of_reach{job="pcache",instance="a"}', values: 1x240}
      - {series: 'pcache_requests_total{job="pcache",instance="a",result="local_hit"}', values: 0+10x240}
      - {series: 'pcache_requests_total{job="pcache",instance="a",result="miss"}', values: 0+190x240}
      - {series: 'pcache_requests_total{job="pcache",instance="a",result="error"}', values: 0+50x240}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="a",result="local_hit"}', values: 0+1e7x240}
      - {series: 'pcache_response_bytes_total{job="pcache",instance="a",result="miss"}', values: 0+19e7x240}
      - {series: 'pcache_origin_bytes_total{job="pcache",instance="a"}', values: 0+19e7x240}
      - {series: 'pcache_peer_bytes_total{job="pcache",instance="a",direction="sent",kind="replica"}', values: 0+3e8x240}
      - {series: 'pcache_lookup_hops_sum{job="pcache",instance="a"}', values: 0+800x240}
      - {series: 'pcache_lookup_hops_count{job="pcache",instance="a"}', values: 0+200x240}
      - {series: 'pcache_answered_total{job="pcache",instance="a",role="home"}', values: 0+2000x240}
      - {series: 'pcache_answered_total{job="pcache",instance="b",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="c",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="d",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="e",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="f",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="g",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="h",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="i",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="j",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="k",role="home"}', values: 0x240}
      - {series: 'pcache_answered_total{job="pcache",instance="l",role="home"}', values: 0x240}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: []}
    alert_rule_test:
      - alertname: PCacheNodeDown
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, instance: down, severity: warning}
            exp_annotations: {summary: "down does not answer scrapes."}
      - alertname: PCacheNodeNotJoined
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, instance: lonely, severity: warning}
            exp_annotations: {summary: "lonely has not joined. Run pcached doctor there."}
      - alertname: PCacheClusterSplit
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: warning}
            exp_annotations: {summary: "Some nodes count only 1 members. Check the peer port and the secret."}
      - alertname: PCacheHitRateLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: info}
            exp_annotations: {summary: "5% of requests hit. A node's dashboard says why the rest did not."}
      - alertname: PCacheByteHitRateLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: info}
            exp_annotations: {summary: "5% of bytes hit. The stores may be too small."}
      - alertname: PCacheExternalBandwidthHigh
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: warning}
            exp_annotations: {summary: "Origins send 19MB/s."}
      - alertname: PCachePeerBandwidthHigh
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: warning}
            exp_annotations: {summary: "Replicas and control take 30MB/s, more than clients get. Lower --replicas-per-node."}
      - alertname: PCacheMeanHopsHigh
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: warning}
            exp_annotations: {summary: "A lookup takes 4 hops. Some nodes may be unable to reach others."}
      - alertname: PCacheNodeOverloaded
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: warning}
            exp_annotations: {summary: "One node answers 12 times the mean. Raise --replicas-per-node."}
      - alertname: PCacheErrorsHigh
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: warning}
            exp_annotations: {summary: "20% of requests get an error page. Check the uplink and DNS."}
      - alertname: PCacheTargetOutOfReach
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pcache, severity: info}
            exp_annotations: {summary: "Demand allows no more replicas. Raise --target-hops."}
