apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - store.yaml
  - django.yaml
  - express-session.yaml
  - flask-session.yaml
  - laravel.yaml
  - rails.yaml
  - spring-session.yaml
