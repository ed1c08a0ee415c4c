"""What is built on the core. Each feature brings its own services, routes and pages."""
