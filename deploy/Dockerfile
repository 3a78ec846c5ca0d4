# From the repository's root: docker build -f deploy/Dockerfile -t milops-rt .
FROM python:3.11-slim AS build
# epanet-plus has no wheel for ARM, so there it is compiled.
RUN apt-get update && apt-get install -y --no-install-recommends build-essential \
    && rm -rf /var/lib/apt/lists/*
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY milops_rt milops_rt
RUN python -m venv /opt/milops-rt \
    && /opt/milops-rt/bin/pip install --no-cache-dir ".[opcua,sparkplug]" \
    && /opt/milops-rt/bin/pip install --no-cache-dir ".${EXTRAS}"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin milops \
    && install -d -o milops -g milops -m 0700 /var/lib/milops-rt
COPY --from=build /opt/milops-rt /opt/milops-rt
ENV PATH=/opt/milops-rt/bin:$PATH STATE_DIRECTORY=/var/lib/milops-rt PYTHONUNBUFFERED=1
USER 10001:10001
VOLUME /var/lib/milops-rt
EXPOSE 9465
HEALTHCHECK --start-period=60s CMD ["python", "-m", "milops_rt.web.probe", "9465"]
ENTRYPOINT ["milops-rt"]
CMD ["run", "/etc/milops-rt/site.toml", "--set", "http.host=0.0.0.0"]
