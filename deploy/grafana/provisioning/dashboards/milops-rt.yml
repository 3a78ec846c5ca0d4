apiVersion: 1
providers:
  - name: milops-rt
    type: file
    options:
      path: /etc/grafana/dashboards
