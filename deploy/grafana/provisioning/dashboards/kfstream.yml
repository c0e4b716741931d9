apiVersion: 1
providers:
  - name: kfstream
    type: file
    options: {path: /etc/grafana/dashboards}
