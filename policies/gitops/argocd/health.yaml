# Merge into Argo CD's settings: kubectl -n argocd patch configmap argocd-cm --patch-file health.yaml
data:
  resource.customizations: |
    gdpruler.io/*:
      health.lua: |
        local status = obj.status or {}
        if status.observedGeneration ~= obj.metadata.generation then
          return {status = "Progressing", message = "The operator has not seen this generation yet"}
        end
        local health = {status = "Progressing", message = "Waiting for the operator"}
        for _, condition in ipairs(status.conditions or {}) do
          if condition.type == "Stalled" and condition.status == "True" then
            return {status = "Degraded", message = condition.message}
          end
          if condition.type == "Ready" then
            health.message = condition.message
            if condition.status == "True" then
              health.status = "Healthy"
            end
          end
        end
        return health
