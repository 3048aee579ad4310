# Needs KubeRay 1.6 or later. Push the image of cluster/Dockerfile, set `image` and the bucket, then:
#   kubectl create secret generic opf-ray-token --from-literal=auth_token="$(openssl rand -hex 32)"
#   kubectl apply -f cluster/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: opf-ray-train
spec:
  entrypoint: >-
    opf-ray train case118 --gpus --labelers 200 --resource-timeout 900
    --resume --out s3://YOUR-BUCKET/case118
  shutdownAfterJobFinishes: true
  backoffLimit: 2
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image opf-ray:latest
          env: &auth
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: opf-ray-token, key: auth_token}
  rayClusterSpec:
    rayVersion: "2.61.0"
    # Only with this does the operator send the token when it asks for the job's status.
    authOptions: {mode: token, secretName: opf-ray-token}
    enableInTreeAutoscaling: true
    autoscalerOptions:
      idleTimeoutSeconds: 120
      env: *auth
    headGroupSpec:
      # The submitter reaches the dashboard inside Kubernetes; nothing outside can.
      serviceType: ClusterIP
      enableIngress: false
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: *image
              env: *auth
              resources:
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 1
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *auth
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
      - groupName: cpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 64
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *auth
                resources:
                  limits: {cpu: "16", memory: 16Gi}
