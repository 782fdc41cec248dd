"""HTTP below the views: bodies, CORS, content negotiation and middleware."""
