global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [recording.yml, alerts.yml]

scrape_configs:
  - job_name: pcache
    # Docker's DNS lists every running container of a service.
    dns_sd_configs:
      - names: [node]
        type: A
        port: 9128
        refresh_interval: 5s
