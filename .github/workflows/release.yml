# NOT YET RUN. It has only been checked with actionlint.
# It needs the variable REGISTRY, and for a registry other than the forge's own the secret REGISTRY_TOKEN.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: write
  packages: write
  id-token: write

jobs:
  publish:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: azure/setup-helm@v4
      - uses: sigstore/cosign-installer@v3
      - name: Check the tag and the code
        run: |
          make lint test
          test "$(.venv/bin/gdpruler --version)" = "gdpruler ${GITHUB_REF_NAME#v} (interpreted)"
          echo "IMAGE=${REGISTRY:?set the variable REGISTRY}/${GITHUB_REPOSITORY,,}" >>"$GITHUB_ENV"
      - run: make dist IMAGE="$IMAGE"
      - name: Publish and sign the image
        env:
          TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
        run: |
          docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker build --tag "$IMAGE:${GITHUB_REF_NAME#v}" .
          docker push "$IMAGE:${GITHUB_REF_NAME#v}"
          cosign sign --yes "$(docker inspect --format '{{index .RepoDigests 0}}' "$IMAGE:${GITHUB_REF_NAME#v}")"
      - name: Sign and publish the files
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          for file in dist/*; do cosign sign-blob --yes --bundle "$file.sigstore.json" "$file"; done
          gh release create "$GITHUB_REF_NAME" --verify-tag --notes-file CHANGELOG.md dist/*
