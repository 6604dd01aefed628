# One image runs the operator and the enforcers.
FROM python:3.11-slim AS dependencies
RUN python -m venv /opt/gdpruler
ENV PATH=/opt/gdpruler/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

# Dependencies come first, so that a change to the source reuses their layer.
COPY pyproject.toml requirements.txt ./
RUN python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*p['dependencies'], *p['optional-dependencies']['tdx'], sep='\n')" > wanted.txt \
    && pip install --constraint requirements.txt --requirement wanted.txt

# The compiler stays in this stage.
FROM dependencies AS build
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends gcc libc6-dev >/dev/null
RUN python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*p['optional-dependencies']['compile'], sep='\n')" > wanted.txt \
    && pip install --constraint requirements.txt --requirement wanted.txt
COPY setup.py README.md LICENSE ./
COPY sidecar sidecar
COPY operator operator
RUN GDPRULER_COMPILE=1 pip install --no-deps --no-build-isolation --no-warn-script-location --root /installed .

FROM python:3.11-slim
COPY --from=dependencies /opt/gdpruler /opt/gdpruler
COPY --from=build /installed/opt/gdpruler /opt/gdpruler
ENV PATH=/opt/gdpruler/bin:$PATH PYTHONUNBUFFERED=1
USER 65532:65532
EXPOSE 6380 8080
CMD ["gdpruler", "--help"]
