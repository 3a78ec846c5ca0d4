# From the repository's root: docker build -f deploy/Dockerfile -t milops-rt .
FROM python:3.11-slim AS build
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY milops_rt milops_rt
RUN python -m venv /opt/milops-rt && /opt/milops-rt/bin/pip install --no-cache-dir ".${EXTRAS}"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin milops \
    && install -d -o milops -g milops -m 0700 /var/lib/milops-rt
COPY --from=build /opt/milops-rt /opt/milops-rt
ENV PATH=/opt/milops-rt/bin:$PATH STATE_DIRECTORY=/var/lib/milops-rt PYTHONUNBUFFERED=1
USER 10001:10001
VOLUME /var/lib/milops-rt
EXPOSE 9465
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9465/healthz', timeout=5)"]
ENTRYPOINT ["milops-rt"]
CMD ["run", "/etc/milops-rt/site.toml", "--set", "http.host=0.0.0.0"]
