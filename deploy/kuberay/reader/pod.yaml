# A pod through which to copy the campaigns off the volume, once the job has ended and its pods are gone.
#
#   kubectl apply -f reader/pod.yaml && kubectl wait --for condition=Ready pod/mfbo-ray-reader
#   kubectl cp mfbo-ray-reader:/campaigns/first first
#   kubectl delete -f reader/pod.yaml
apiVersion: v1
kind: Pod
metadata:
  name: mfbo-ray-reader
spec:
  restartPolicy: Never
  containers:
    - name: reader
      image: mfbo-ray:latest
      command: [sleep, "86400"]
      volumeMounts:
        - { name: campaigns, mountPath: /campaigns, readOnly: true }
  volumes:
    - name: campaigns
      persistentVolumeClaim: { claimName: mfbo-ray-campaigns }
