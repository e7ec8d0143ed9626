FROM python:3.11-slim-bookworm

ENV PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/cacheplace \
    XDG_CACHE_HOME=/data/cache \
    CACHEPLACE_DATA_DIR=/data \
    CACHEPLACE_HOST=0.0.0.0 \
    CACHEPLACE_PORT=8000

# Debian keeps only the latest patch of a package, so a pinned version would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends redis-server \
    && rm -rf /var/lib/apt/lists/*

# A platform may choose any user, so all can read the kernels and make their own folder in /data.
COPY . /src
RUN pip install --no-cache-dir --constraint /src/requirements.lock "/src[logs]" \
    && useradd --uid 10001 --no-log-init --create-home cacheplace \
    && install -d -m 755 -o cacheplace -g cacheplace /home/cacheplace /var/cache/cacheplace \
    && install -d -m 1777 /data

USER 10001
WORKDIR /home/cacheplace

# The kernels are compiled for the builder's processor. On another model the first start compiles them again,
# into /data/cache if their own folder is read-only. That is why the health check has a long start period.
RUN ["python", "-c", "from cacheplace.optimize.warmup import warm_up; warm_up()"]

VOLUME /data
EXPOSE 8000

HEALTHCHECK --interval=15s --timeout=10s --start-period=5m \
    CMD ["python", "-c", "import httpx, os; port = os.environ['CACHEPLACE_PORT']; httpx.get(f'http://127.0.0.1:{port if port.isdecimal() else 8000}/readyz', trust_env=False).raise_for_status()"]

ENTRYPOINT ["cacheplace"]
CMD ["serve"]
