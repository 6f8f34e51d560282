# The disk that keeps the campaigns of ../rayjob.yaml. Apply it once.
#
# Deleting this claim deletes the journals and MLflow's databases. It has a folder to itself, so that no
# `kubectl delete` or `kubectl replace` of the job's file or folder reaches it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mfbo-ray-campaigns
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 50Gi
