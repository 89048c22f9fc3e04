"""Users' arguments: conversion, checks, statuses and paths."""
