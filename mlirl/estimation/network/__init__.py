"""Route choice by recursive logit, where each trip has its own destination."""
