# A campaign as a KubeRay job (KubeRay 1.6 or later), with one group of pods for each fidelity.
#
#   kubectl apply -f volume/claim.yaml -f rayjob.yaml
#
# The image is deploy/compose/Dockerfile with your solver and campaign file in /case. In that file, send
# each fidelity to its group: resources = { cheap = 1 } and resources = { target = 1 }.
#
# Only the head mounts the volume, from which the campaign resumes if the job is retried. A job that has
# ended starts nothing when it is applied again. To resume it, or to go on with a larger budget:
#
#   kubectl delete rayjob mfbo-ray && kubectl apply -f rayjob.yaml
#
# reader/pod.yaml shows how to copy the results out.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: mfbo-ray
spec:
  entrypoint: mfbo-ray run /case/campaign.toml --dir /campaigns/first --address auto --workers 20
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image mfbo-ray:latest
          env: &env
            - { name: RAY_USAGE_STATS_ENABLED, value: "0" }
            - { name: RAY_enable_metrics_collection, value: "0" } # Their port would ask for no token.
            - { name: RAY_worker_niceness, value: "0" } # Or the coordinator and the trials would run at nice 15.
  rayClusterSpec:
    rayVersion: "2.61.0"
    # KubeRay makes a token, gives it to every container, and sends it when it asks for the job's state.
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      env: *env
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # The head holds the coordinator, and no trials.
      template:
        spec:
          restartPolicy: Never
          securityContext:
            fsGroup: 1000
          containers:
            - name: head
              image: *image
              env: *env
              resources:
                requests: &head { cpu: "3", memory: 6Gi }
                limits: *head
              volumeMounts:
                - { name: campaigns, mountPath: /campaigns }
          volumes:
            - name: campaigns
              persistentVolumeClaim: { claimName: mfbo-ray-campaigns }
    workerGroupSpecs:
      - groupName: cheap
        replicas: 1
        minReplicas: 0
        maxReplicas: 4
        rayStartParams:
          resources: '"{\"cheap\": 4}"'
        template:
          spec:
            restartPolicy: Never
            containers:
              - name: worker
                image: *image
                env: *env
                resources:
                  requests: &cheap { cpu: "4", memory: 8Gi }
                  limits: *cheap
      - groupName: target
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams:
          resources: '"{\"target\": 1}"'
        template:
          spec:
            restartPolicy: Never
            containers:
              - name: worker
                image: *image
                env: *env
                resources:
                  requests: &target { cpu: "16", memory: 64Gi }
                  limits: *target
