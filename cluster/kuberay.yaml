# A study as a KubeRay RayJob (KubeRay 1.6 or later), with its run folder on a volume.
#
#     docker build -f docker/Dockerfile -t REGISTRY/subsim-ray . && docker push REGISTRY/subsim-ray
#     kubectl apply -f cluster/kuberay.yaml      # with that image's name below
#
# The volume outlives the cluster. A retry, or the same RayJob made again, goes on from it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: subsim-runs
spec:
  accessModes: [ReadWriteOnce]  # Only the head writes, and workers need no shared disk.
  resources:
    requests:
      storage: 10Gi
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: subsim-influenza
spec:
  # Put your own study into the image, or onto the volume.
  entrypoint: subsim-ray run /opt/examples/influenza/study.toml --run-dir /runs/influenza
  backoffLimit: 3  # Each retry gets a new cluster, which makes up for a lost head.
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 3600  # Time for `subsim-ray job fetch influenza`.
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # No simulation can take the memory that the driver needs.
      template:
        spec:
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          containers:
            - name: ray-head
              image: &image subsim-ray:latest
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - name: runs
                  mountPath: /runs
          volumes:
            - name: runs
              persistentVolumeClaim:
                claimName: subsim-runs
    workerGroupSpecs:
      - groupName: simulators
        replicas: 2
        minReplicas: 1
        maxReplicas: 20
        rayStartParams: {}  # For a licence on each: resources: '"{\"licence\": 1}"'
        template:
          spec:
            securityContext: *user
            containers:
              - name: ray-worker
                image: *image
                resources:
                  requests: {cpu: "4", memory: 8Gi}
                  limits: {cpu: "4", memory: 8Gi}
