from systems.outbound.endpoint import Endpoint as Endpoint
