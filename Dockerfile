FROM python:3.11-slim AS build
WORKDIR /src
# The dependencies have their own layer, so a change to the source does not install them again.
COPY deploy/requirements.txt deploy/
RUN python -m venv /opt/tarry \
    && /opt/tarry/bin/pip install --no-cache-dir --no-deps -r deploy/requirements.txt
COPY . .
RUN /opt/tarry/bin/pip install --no-cache-dir --no-deps . && /opt/tarry/bin/pip check

FROM python:3.11-slim
COPY --from=build /opt/tarry /opt/tarry
RUN useradd --uid 10001 --home-dir /var/lib/tarry tarry \
    && install -d -o tarry -m 700 /var/lib/tarry
ENV PATH=/opt/tarry/bin:$PATH \
    STATE_DIRECTORY=/var/lib/tarry \
    TARRY_HTTP_LISTEN=0.0.0.0:9883
USER 10001
VOLUME /var/lib/tarry
EXPOSE 9883
HEALTHCHECK --interval=15s --timeout=5s --start-period=1m CMD ["python", "-c", "import http.client, os, sys; daemon = http.client.HTTPConnection('127.0.0.1', int(os.environ['TARRY_HTTP_LISTEN'].rpartition(':')[2])); daemon.request('GET', '/healthz'); sys.exit(daemon.getresponse().status != 200)"]
ENTRYPOINT ["tarry"]
CMD ["run"]
