# From the repository's root: docker build -f cluster/Dockerfile -t opf-ray .
FROM python:3.11-slim

# KubeRay's probes use wget; the Ray launcher uses rsync, and ssh from the head to the workers.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY constraints.txt pyproject.toml README.md LICENSE /src/
COPY opf_ray /src/opf_ray
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[all]"

RUN useradd --create-home --uid 1000 ray
USER ray
WORKDIR /home/ray
# With this file present, a Ray head does not query the cloud metadata addresses.
RUN echo '{}' > ray_bootstrap_config.yaml && mkdir .ray
# The launcher mounts the token under this HOME; NVIDIA's runtime shows only the GPUs named here.
ENV HOME=/home/ray \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
