# One series for each job, so give each cluster a job of its own.
groups:
  - name: pcache
    rules:
      - record: job_result:pcache_requests:rate1m
        expr: sum by (job, result) (rate(pcache_requests_total[1m]))
      - record: job_result:pcache_response_bytes:rate1m
        expr: sum by (job, result) (rate(pcache_response_bytes_total[1m]))
      - record: job:pcache_requests:rate1m
        expr: sum by (job) (job_result:pcache_requests:rate1m{result!~"tunnel|error"})

      # A ratio is absent, not NaN, while there is nothing to divide by.
      - record: job:pcache_hit_rate:ratio1m
        expr: sum by (job) (job_result:pcache_requests:rate1m{result=~"local_hit|peer_hit"}) / (job:pcache_requests:rate1m > 0)
      - record: job:pcache_byte_hit_rate:ratio1m
        expr: |
          sum by (job) (job_result:pcache_response_bytes:rate1m{result=~"local_hit|peer_hit|revalidated"})
          / (sum by (job) (job_result:pcache_response_bytes:rate1m{result!~"tunnel|error"}) > 0)

      - record: job:pcache_external_bytes:rate1m
        expr: sum by (job) (rate(pcache_origin_bytes_total[1m]))
      - record: job_kind:pcache_peer_bytes:rate1m
        expr: sum by (job, kind) (rate(pcache_peer_bytes_total{direction="sent"}[1m]))

      - record: job:pcache_hops:mean1m
        expr: sum by (job) (rate(pcache_lookup_hops_sum[1m])) / (sum by (job) (rate(pcache_lookup_hops_count[1m])) > 0)

      # The overloading rate is the busiest node's load over the mean.
      - record: instance:pcache_answered:rate1m
        expr: sum by (job, instance) (rate(pcache_answered_total[1m]))
      - record: job:pcache_overloading_rate:ratio1m
        expr: max by (job) (instance:pcache_answered:rate1m) / (avg by (job) (instance:pcache_answered:rate1m) > 0)
