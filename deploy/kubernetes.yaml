# One run on the Dask Kubernetes operator. Put your own image and bucket in, and then:
#
#   deploy/tls.sh keys keys
#   kubectl create secret generic gridfas-tls --from-file=keys
#   kubectl create secret generic gridfas-s3 --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl wait --for=condition=complete --timeout=-1s job/gridfas-driver && kubectl delete -f deploy/kubernetes.yaml
#
# The cluster outlives the run until that last command deletes it.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: gridfas
spec:
  scheduler:
    spec:
      volumes: &volumes
        - { name: keys, secret: { secretName: gridfas-tls } }
      containers:
        - name: scheduler
          image: &image gridfas:latest
          args: [tls.sh, scheduler, /keys]
          volumeMounts: &mounts
            - { name: keys, mountPath: /keys, readOnly: true }
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
          readinessProbe:
            tcpSocket: { port: tcp-comm }
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: gridfas
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
  worker:
    replicas: 4
    spec:
      volumes: *volumes
      containers:
        - name: worker
          image: *image
          args: [tls.sh, worker, /keys, "tls://gridfas-scheduler:8786", --nworkers, "1", --name, $(DASK_WORKER_NAME)]
          volumeMounts: *mounts
          envFrom:
            - secretRef: { name: gridfas-s3 }
          resources:
            requests: { cpu: "1", memory: 2Gi }
---
# The driver is a Job of its own, since the operator's DaskJob would not start it again after an eviction.
apiVersion: batch/v1
kind: Job
metadata:
  name: gridfas-driver
spec:
  backoffLimit: 10 # each new driver goes on from the store; the first ones may start before the scheduler does
  template:
    spec:
      restartPolicy: Never
      volumes:
        - { name: keys, secret: { secretName: gridfas-tls } }
      containers:
        - name: driver
          image: gridfas:latest
          args:
            [tls.sh, with, /keys, gridfas, run, /workflows/ising.toml, --resume,
             --scheduler, "tls://gridfas-scheduler:8786", --out, "s3://runs/ising.zarr"]
          volumeMounts:
            - { name: keys, mountPath: /keys, readOnly: true }
          envFrom:
            - secretRef: { name: gridfas-s3 }
