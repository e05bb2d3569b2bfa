# One run on the Dask Kubernetes operator. Put your own image and bucket in, and then:
#
#   deploy/tls.sh keys keys
#   kubectl create secret generic gridfas-tls --from-file=keys
#   kubectl create secret generic gridfas-s3 --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gridfas
spec:
  job:
    spec:
      restartPolicy: OnFailure # a driver that is pre-empted goes on from the store
      volumes: &volumes
        - { name: keys, secret: { secretName: gridfas-tls } }
      containers:
        - name: driver
          image: &image gridfas:latest
          args:
            [tls.sh, with, /keys, gridfas, run, /workflows/ising.toml, --resume,
             --scheduler, "tls://gridfas-scheduler:8786", --out, "s3://runs/ising.zarr"]
          volumeMounts: &mounts
            - { name: keys, mountPath: /keys, readOnly: true }
          envFrom: &credentials
            - secretRef: { name: gridfas-s3 }
  cluster:
    spec:
      scheduler:
        spec:
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args: [tls.sh, scheduler, /keys]
              volumeMounts: *mounts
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
              envFrom: *credentials
              resources:
                requests: { cpu: "1", memory: 2Gi }
