# NOT YET RUN. It has only been checked with actionlint.
# It needs the variable REGISTRY. A registry other than the forge's own also needs the variable REGISTRY_USER
# and the secret REGISTRY_TOKEN.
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
      HAS_TOKEN: ${{ secrets.REGISTRY_TOKEN != '' }}
    steps:
      # With only one of the two, the forge's own token or user would go to another registry.
      - name: Check the registry's settings
        if: (vars.REGISTRY_USER == '') != (env.HAS_TOKEN == 'false')
        run: echo "::error::Set both REGISTRY_USER and REGISTRY_TOKEN, or neither" && exit 1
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
          LOGIN: ${{ vars.REGISTRY_USER || github.actor }}
          TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$LOGIN" --password-stdin <<<"$TOKEN"
          docker build --tag "$IMAGE:${GITHUB_REF_NAME#v}" .
          docker push "$IMAGE:${GITHUB_REF_NAME#v}"
          cosign sign --yes "$(docker inspect --format '{{index .RepoDigests 0}}' "$IMAGE:${GITHUB_REF_NAME#v}")"
      - name: Sign and publish the files
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          for file in dist/*; do cosign sign-blob --yes --bundle "$file.sigstore.json" "$file"; done
          gh release create "$GITHUB_REF_NAME" --verify-tag --notes-file CHANGELOG.md dist/*
