"""What the library's packages share: kernels, devices, options, plug-ins and network weights."""
