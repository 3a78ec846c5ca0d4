global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # One target for each site. The alerts and the dashboard expect this job name.
  - job_name: milops-rt
    static_configs:
      - targets: ["controller:9465"]
