// Starts Swagger UI. Its validator badge would load from another host.

SwaggerUIBundle({ url: "openapi.json", dom_id: "#swagger", deepLinking: true, validatorUrl: null });
