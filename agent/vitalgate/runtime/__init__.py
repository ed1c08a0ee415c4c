"""The asyncio edges around the engine: broker, sources, actuators and supervision."""
