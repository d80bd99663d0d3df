# Needs POSTGRES_PASSWORD, INORDER_API_KEY and INORDER_SECRET_KEY, for example in a .env file.
# `openssl rand -hex 32` makes a value that suits each.
services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: inorder
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=inorder"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  inorder:
    build: .
    environment:
      INORDER_DATABASE_URL: postgresql://inorder:${POSTGRES_PASSWORD:?}@postgres/inorder
      INORDER_API_KEY: ${INORDER_API_KEY:?}
      INORDER_SECRET_KEY: ${INORDER_SECRET_KEY:?}
      INORDER_SMTP_URL: ${INORDER_SMTP_URL:-}
      INORDER_MAIL_FROM: ${INORDER_MAIL_FROM:-}
      INORDER_PUBLIC_URL: ${INORDER_PUBLIC_URL:-}
      INORDER_ALLOW_NETWORKS: ${INORDER_ALLOW_NETWORKS:-}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/data"]
    depends_on:
      postgres: {condition: service_healthy}
    # Longer than INORDER_SHUTDOWN_SECONDS, so that requests in progress are recorded.
    stop_grace_period: 20s
    restart: unless-stopped

volumes:
  postgres:
  data:
