from django.contrib import admin
from django.urls import path

from . import views

urlpatterns = [
    path("", views.home, name="home"),
    path("outbox/", views.outbox, name="outbox"),
    path("switch/<slug:name>/", views.switch, name="switch"),
    path("admin/", admin.site.urls),
]
