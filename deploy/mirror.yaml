# A patch that kustomization.yaml applies to kubernetes.yaml. It is not a manifest by itself.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: topk
spec:
  template:
    spec:
      # The server starts only once there is a version to load.
      initContainers:
        - name: first-copy
          image: topk
          command: [topk, mirror, $(WORKDIR), /workdir/serving/portable, --once]
          envFrom: &store
            - configMapRef: {name: topk-store}
            # AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, if the pod has no role.
            - secretRef: {name: topk-store, optional: true}
          resources: &resources
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext: &restricted
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: workdir, mountPath: /workdir}
      containers:
        - name: serving
        - name: mirror
          image: topk
          command: [topk, mirror, $(WORKDIR), /workdir/serving/portable]
          envFrom: *store
          resources: *resources
          securityContext: *restricted
          volumeMounts: *mounts
      volumes:
        # It holds two versions, and a third while that arrives.
        - name: workdir
          persistentVolumeClaim: null
          emptyDir: {sizeLimit: 20Gi}
