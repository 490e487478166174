"""What the admin's pages have in common."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from django.contrib import admin
from django.contrib.admin.helpers import AdminForm
from django.core.exceptions import PermissionDenied
from django.db import connections, models, transaction
from django.http import Http404, HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse

M = TypeVar("M", bound=models.Model)

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin
else:

    class ModelAdmin(admin.ModelAdmin):
        def __class_getitem__(cls, model):
            return cls


def require(permission: bool) -> None:
    if not permission:
        raise PermissionDenied


class ConsoleAdmin(ModelAdmin[M]):
    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    sortable_by = ()

    class Media:
        css = {"all": ["failover_mail/console.css"]}

    def extra_views(self) -> dict[str, tuple[str, Callable[..., Any]]]:
        """The route and view for each URL name."""
        raise NotImplementedError

    def get_urls(self) -> list[URLPattern]:
        urls = [
            path(route, self.admin_site.admin_view(view), name=self.url_name(name))
            for name, (route, view) in self.extra_views().items()
        ]
        urls += super().get_urls()
        # These views call providers and Redis, which no transaction may wait for. Those that
        # write open a transaction of their own.
        for url in urls:
            for alias in connections:
                transaction.non_atomic_requests(using=alias)(url.callback)
        return urls

    def url_name(self, name: str) -> str:
        return f"{self.opts.app_label}_{self.opts.model_name}_{name}"

    def url(self, name: str, *args: Any) -> str:
        return reverse(f"admin:{self.url_name(name)}", args=args, current_app=self.admin_site.name)

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        # Django allows any of the model's own fields, so ?extras__icontains= would read merge
        # data a letter at a time, and scan the table to do it.
        return any(lookup == getattr(spec, "parameter_name", None) for spec in self.list_filter)

    def list_context(self, request: HttpRequest) -> dict[str, Any]:
        """What the list shows beside its rows. Not worked out for a refusal or a redirect."""
        return {}

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        response = super().changelist_view(request, extra_context)
        if isinstance(response, TemplateResponse) and response.context_data:
            title = str(self.opts.verbose_name_plural).capitalize()
            response.context_data.update(self.list_context(request), title=title)
        return response

    def permitted_object(
        self, request: HttpRequest, pk: int, allowed: Callable[[HttpRequest, M | None], bool]
    ) -> M:
        found = self.get_object(request, str(pk))
        require(allowed(request, found))
        if found is None:
            raise Http404
        return found

    def page(self, request: HttpRequest, template: str, **context: Any) -> TemplateResponse:
        """A page that extends the change form, for its breadcrumbs and styles."""
        request.current_app = self.admin_site.name
        context = {
            **self.admin_site.each_context(request),
            "opts": self.opts,
            "media": self.media,
            "has_view_permission": self.has_view_permission(request),
            **context,
        }
        return TemplateResponse(request, f"admin/failover_mail/{template}.html", context)

    def form_page(
        self, request: HttpRequest, form: Any, template: str = "form", **context: Any
    ) -> TemplateResponse:
        adminform = AdminForm(form, [(None, {"fields": list(form.fields)})], {})
        return self.page(request, template, adminform=adminform, **context)
