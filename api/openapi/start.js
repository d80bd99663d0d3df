// Without `validatorUrl: null`, Swagger UI would show a badge from another host.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#api", deepLinking: true, validatorUrl: null });
