"""Is jmcm right on this machine's accelerator, and how fast is it there?"""
