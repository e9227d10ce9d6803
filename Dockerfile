# One image for every service. `--build-arg REQUIREMENTS=cell` makes a small one that runs only a cell.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS environment
ENV PATH=/opt/cellcache/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PIP_NO_CACHE_DIR=1 \
    CELLCACHE_HOST=0.0.0.0 \
    CELLCACHE_PORT=8000 \
    CELLCACHE_STATE_DIR=/var/lib/cellcache \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
# New volumes take their owner from these folders.
RUN python3 -m venv /opt/cellcache \
    && useradd --uid 10001 --create-home cellcache \
    && install -d -o cellcache -g cellcache /var/lib/cellcache /run/cellcache

FROM environment AS wheel
COPY . /source
RUN pip wheel --quiet --no-deps --wheel-dir /wheel /source

FROM environment
WORKDIR /var/lib/cellcache
EXPOSE 8000
ENTRYPOINT ["cellcache"]
ARG REQUIREMENTS=full
COPY requirements/${REQUIREMENTS}.txt /tmp/requirements.txt
RUN pip install --quiet --no-compile -r /tmp/requirements.txt \
    && python -m compileall -qq -j 0 -x /tests/ /opt/cellcache/lib
COPY --from=wheel /wheel /tmp/wheel
RUN pip install --quiet --no-deps /tmp/wheel/*.whl
USER 10001:10001
