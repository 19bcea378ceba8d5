# This image has not been built or run: see docs/install.md.
# The base has the C compiler and Python.h that Triton needs. CUDA's libraries come as wheels, and the driver from the host.
FROM python:3.14-bookworm

ARG DCRL_CUDA=13
ENV DCRL_VENV=/opt/venv PATH=/opt/venv/bin:$PATH NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY . /opt/openrlhf-dcrl
RUN PIP_NO_CACHE_DIR=1 bash /opt/openrlhf-dcrl/scripts/ensure_venv.sh gpu
CMD ["dcrl", "--help"]
