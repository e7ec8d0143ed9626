FROM python:3.11-slim-bookworm

ENV PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/cacheplace \
    CACHEPLACE_DATA_DIR=/data \
    CACHEPLACE_HOST=0.0.0.0 \
    CACHEPLACE_PORT=8000

COPY . /src
RUN pip install --no-cache-dir --constraint /src/requirements.lock /src \
    && useradd --uid 10001 --no-log-init --create-home cacheplace \
    && install -d -m 700 -o cacheplace -g cacheplace /data /var/cache/cacheplace

USER 10001
WORKDIR /home/cacheplace

# The kernels are compiled for the builder's processor. On another model the first start compiles them
# again, which is why their folder stays writable and the health check has a long start period.
RUN ["python", "-c", "from cacheplace.optimize.warmup import warm_up; warm_up()"]

VOLUME /data
EXPOSE 8000

HEALTHCHECK --interval=15s --timeout=10s --start-period=5m \
    CMD ["python", "-c", "import httpx, os; httpx.get(f'http://127.0.0.1:{os.environ[\"CACHEPLACE_PORT\"]}/readyz', trust_env=False).raise_for_status()"]

ENTRYPOINT ["cacheplace"]
CMD ["serve"]
