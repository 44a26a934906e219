apiVersion: 1
providers:
  - name: Tarry
    type: file
    options:
      path: /etc/grafana/dashboards
