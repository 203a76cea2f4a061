apiVersion: v2
name: iecdn
description: A cache tier of like nodes between CDN edges and their origins
version: 0.1.0
