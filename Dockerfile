FROM python:3.11.14-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/pnlsca \
    && /opt/pnlsca/bin/pip install --no-cache-dir --constraint constraints.txt '.[s3]'

FROM python:3.11.14-slim-bookworm
COPY --from=build /opt/pnlsca /opt/pnlsca
COPY docker/entrypoint.sh docker/healthcheck.py /opt/pnlsca/bin/
COPY NOTICE /usr/share/doc/pnl-sca/NOTICE
ENV PATH=/opt/pnlsca/bin:$PATH \
    PNLSCA_HOST=0.0.0.0 \
    PNLSCA_DATA_DIR=/data \
    PNLSCA_WORKER_PORT=8000
RUN entrypoint.sh --compile \
    && useradd --uid 10001 --gid 0 --no-log-init --no-create-home --home-dir /data pnlsca \
    && install -d -o pnlsca -g 0 -m 0770 /data /shared
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["python", "/opt/pnlsca/bin/healthcheck.py"]
ENTRYPOINT ["entrypoint.sh"]
CMD ["serve"]
