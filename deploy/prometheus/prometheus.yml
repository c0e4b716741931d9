global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml, kafka_alerts.yml]

scrape_configs:
  - job_name: kfstream
    static_configs:
      - targets: ["kfstream:9464"]
    # Each Kafka worker, if there are any.
    dns_sd_configs: [{names: [worker], type: A, port: 9464}]
    # With http.token:
    # authorization: {credentials_file: /run/secrets/kfstream-token}
