# Stock TF Serving on the portable export. See docs/deployment.md.
#   WORKDIR=/absolute/path/to/workdir docker compose -f deploy/compose.yaml up
services:
  topk:
    image: tensorflow/serving:2.16.1
    # The image's own entry point is a shell script, which does not pass signals on.
    entrypoint: [tensorflow_model_server]
    init: true
    command:
      - --port=8500
      - --rest_api_port=8501
      - --model_name=topk
      - --model_base_path=/models/topk
      # A load that fails must not hold up the takedown or the rollback that follows it.
      - --num_load_threads=2
      - --load_retry_interval_micros=5000000
      - --max_num_load_retries=60
      - --monitoring_config_file=/etc/topk/monitoring.config
    ports:
      # TF Serving has no authentication, so only this machine may reach it.
      - 127.0.0.1:8500:8500
      - 127.0.0.1:8501:8501
    volumes:
      - type: bind
        source: ${WORKDIR:?Set WORKDIR to the absolute path of the workdir of a topk run}/serving/portable
        target: /models/topk
        read_only: true
      - ./monitoring.config:/etc/topk/monitoring.config:ro
    restart: unless-stopped
