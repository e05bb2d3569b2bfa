# From the project's root: docker build -f deploy/Dockerfile -t gridfas .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY gridfas /source/gridfas
RUN pip install --no-cache-dir '/source[graph,s3]' && rm -r /source
COPY deploy/tls.sh /usr/local/bin/tls.sh
COPY workflows /workflows
ENV NUMBA_CACHE_DIR=/tmp/numba HOME=/tmp
USER 1000
WORKDIR /tmp
CMD ["gridfas", "--help"]
