# TF Serving for a workdir in a bucket: kubernetes.yaml, with `topk mirror` beside the server.
# Fill in the image, the workdir and the store, and run `kubectl apply -k deploy`. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes.yaml]
patches:
  - path: mirror.yaml
images:
  - {name: topk, newName: registry.example.com/topk, newTag: "1"}
configMapGenerator:
  - name: topk-store
    literals:
      - WORKDIR=s3://mlpipeline/topk/workdir
      # Leave this one out for Amazon S3 and for gs://.
      - AWS_ENDPOINT_URL=http://seaweedfs.kubeflow:9000
