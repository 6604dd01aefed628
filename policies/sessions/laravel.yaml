# Laravel's redis session driver, with the default prefixes of an application named Laravel. It keeps sessions
# in its cache, under names of 40 characters, so this covers that cache too. The guard `web` names the user.
# A session that is stored with SESSION_ENCRYPT cannot be read, and stays unattributed.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: laravel-sessions
spec:
  store: sessions
  keys: ["laravel?database?*"]
  owner: {from: value, path: "/login_web_*"}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
