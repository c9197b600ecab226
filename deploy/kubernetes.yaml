# Stock TF Serving on the portable export. See docs/deployment.md.
# It needs a PersistentVolumeClaim named topk-workdir that holds the workdir of `topk run`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: topk-monitoring
data:
  monitoring.config: |
    prometheus_config {
      enable: true
      path: "/monitoring/prometheus/metrics"
    }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: topk
spec:
  replicas: 2
  selector:
    matchLabels: {app: topk}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app: topk}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8501"
        prometheus.io/path: /monitoring/prometheus/metrics
    spec:
      automountServiceAccountToken: false
      # TF Serving does not drain, so it is stopped only after the Service has ceased to send it requests.
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: serving
          image: tensorflow/serving:2.16.1
          command: [tensorflow_model_server]
          args:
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
            - {name: grpc, containerPort: 8500}
            - {name: http, containerPort: 8501}
          startupProbe:
            tcpSocket: {port: http}
            periodSeconds: 5
            failureThreshold: 120
          # Metadata needs a loaded version, whereas status answers 200 even if every version has failed.
          readinessProbe:
            httpGet: {path: /v1/models/topk/metadata, port: http}
            periodSeconds: 5
          livenessProbe:
            tcpSocket: {port: http}
          lifecycle:
            preStop:
              exec:
                command: [sleep, "15"]
          # Two versions are in memory during a swap.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: workdir, mountPath: /models/topk, subPath: serving/portable, readOnly: true}
            - {name: monitoring, mountPath: /etc/topk, readOnly: true}
      volumes:
        - name: workdir
          persistentVolumeClaim: {claimName: topk-workdir, readOnly: true}
        - name: monitoring
          configMap: {name: topk-monitoring}
---
apiVersion: v1
kind: Service
metadata:
  name: topk
spec:
  type: ClusterIP
  selector: {app: topk}
  ports:
    - {name: grpc, port: 8500, targetPort: grpc}
    - {name: http, port: 8501, targetPort: http}
