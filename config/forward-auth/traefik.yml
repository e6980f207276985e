# Traefik 3.4 or later in front of a service at 127.0.0.1:9090, asking a gate at 127.0.0.1:8080 that runs
# forward-auth.json. This is dynamic configuration, for the file provider.
#
# NOT RUN: the tests run the nginx and Caddy recipes, but not this one.
# Traefik cannot remove one cookie of several, so the service sees the gate's. Its token is encrypted, but the
# service could replay it.
http:
  routers:
    # The gate's own pages and API. It guards them itself, so signing in stays reachable.
    tokengate:
      rule: Host(`app.example.com`) && PathPrefix(`/_gate/`)
      service: tokengate
    app:
      rule: Host(`app.example.com`)
      middlewares: [tokengate, drop-credentials]
      service: app

  middlewares:
    tokengate:
      forwardAuth:
        address: http://127.0.0.1:8080/_gate/api/auth/verify?redirect=1
        # With true, a client could choose the path that is judged.
        trustForwardHeader: false
        preserveLocationHeader: true
        addAuthCookiesToResponse: [tokengate_session]
        # Removes every header that matches from the request, then copies the gate's.
        authResponseHeadersRegex: (?i)^x.auth.request.
    drop-credentials:
      headers:
        customRequestHeaders:
          Authorization: ""
          X-API-Key: ""
          X-Original-URL: ""
          X-Original-URI: ""
          X-Rewrite-URL: ""

  services:
    tokengate:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8080
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9090
